"""Overdispersed counts, as a negative binomial with the given mean.

Data: ID, TIME, TREATED (0 or 1) and Y (0, 1, 2...).
"""

import torch
from torch import distributions as dist

import torchnlme as nlme


class Counts(nlme.Model):
    def __init__(self):
        super().__init__()
        self.mean = nlme.LogNormal(5.0, omega=0.5, covariates={"treated": -0.3})
        self.size = nlme.LogNormal(4.0, omega=0)

    def forward(self, p, x):
        return dist.NegativeBinomial(p.size, logits=torch.log(p.mean / p.size))
