"""A network learns how clearance depends on age, inside a mechanistic model.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns. AGE is in years.
The prior keeps the weights small, and so the curve smooth.
"""

import torch
from torch import nn

import torchnlme as nlme


class NeuralCovariate(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.2)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1, bias=False))
        self.error = nlme.ProportionalError(0.1)

    def forward(self, p, x):
        factor = torch.exp(self.network((x.age[:, None] - 50) / 20)[:, 0])
        return self.error(nlme.pk.linear(x, CL=p.CL * factor, V=p.V))


priors = {"network": torch.distributions.Normal(0.0, 1.0)}
