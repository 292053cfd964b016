"""A concentration and a survival time whose hazard rises with it.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns. DVID 1 is the concentration, and 2 marks the entry and
exit rows.
"""

import torch

import torchnlme as nlme


class Joint(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.base = nlme.LogNormal(0.01, omega=0)
        self.link = nlme.Normal(0.4, omega=0)
        self.error = nlme.ProportionalError(0.1)

    def rates(self, t, a, p, x):
        return torch.stack([-p.CL / p.V * a[0], p.base * torch.exp(p.link * a[0] / p.V)])

    def forward(self, p, x):
        a = nlme.ode(self.rates, p, x, initial=[0.0, 0.0])
        conc = a[:, 0] / p.V
        death = nlme.events.from_cumulative(x, p.base * torch.exp(p.link * conc), a[:, 1], repeated=False)
        return {1: self.error(conc), 2: death}
