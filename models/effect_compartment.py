"""An Emax effect that lags behind the concentration.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns. DVID 1 is the concentration, and 2 the effect.
"""

import torch

import torchnlme as nlme


class EffectCompartment(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.ke0 = nlme.LogNormal(0.5, omega=0.3)
        self.Emax = nlme.LogNormal(100.0, omega=0)
        self.EC50 = nlme.LogNormal(2.0, omega=0.3)
        self.drug = nlme.ProportionalError(0.1)
        self.effect = nlme.AdditiveError(3.0)

    def rates(self, t, a, p, x):
        return torch.stack([-p.CL / p.V * a[0], p.ke0 * (a[0] / p.V - a[1])])

    def forward(self, p, x):
        a = nlme.ode(self.rates, p, x, initial=[0.0, 0.0])
        return {1: self.drug(a[:, 0] / p.V), 2: self.effect(p.Emax * a[:, 1] / (p.EC50 + a[:, 1]))}
