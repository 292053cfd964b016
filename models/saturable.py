"""Michaelis-Menten elimination after oral doses.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns.
"""

import torch

import torchnlme as nlme


class Saturable(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka = nlme.LogNormal(1.0, omega=0.3)
        self.Vmax = nlme.LogNormal(8.0, omega=0.3)
        self.Km = nlme.LogNormal(2.0, omega=0)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.error = nlme.CombinedError(0.05, 0.1)

    def rates(self, t, a, p, x):
        conc = a[1] / p.V
        return torch.stack([-p.ka * a[0], p.ka * a[0] - p.Vmax * conc / (p.Km + conc)])

    def forward(self, p, x):
        return self.error(nlme.ode(self.rates, p, x, initial=[0.0, 0.0])[:, 1] / p.V)
