"""A parent given intravenously, all of which becomes the metabolite.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns. DVID 1 is the parent, and 2 the metabolite.
"""

import torch

import torchnlme as nlme


class Metabolite(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.CLm = nlme.LogNormal(3.0, omega=0.3)
        self.Vm = nlme.LogNormal(10.0, omega=0)
        self.parent = nlme.ProportionalError(0.1)
        self.metabolite = nlme.ProportionalError(0.15)

    def rates(self, t, a, p, x):
        formed = p.CL / p.V * a[0]
        return torch.stack([-formed, formed - p.CLm / p.Vm * a[1]])

    def forward(self, p, x):
        a = nlme.ode(self.rates, p, x, initial=[0.0, 0.0])
        return {1: self.parent(a[:, 0] / p.V), 2: self.metabolite(a[:, 1] / p.Vm)}
