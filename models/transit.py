"""Absorption through a chain of four compartments, with mean transit time MTT.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns.
"""

import torch

import torchnlme as nlme


class Transit(nlme.Model):
    def __init__(self):
        super().__init__()
        self.MTT = nlme.LogNormal(2.0, omega=0.3)
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.error = nlme.CombinedError(0.05, 0.1)

    def rates(self, t, a, p, x):
        onward = 4 / p.MTT * a[:4]
        return torch.cat([torch.zeros(1), onward]) - torch.cat([onward, p.CL / p.V * a[4:]])

    def forward(self, p, x):
        return self.error(nlme.ode(self.rates, p, x, initial=[0.0] * 5)[:, 4] / p.V)
