"""A grade from 0 to 2, whose odds rise with the drug in the body and with the last grade, which fades.

Data: ID, TIME, AMT and DV (0 to 2), with any of NONMEM's dose columns.
"""

import torch

import torchnlme as nlme


class Toxicity(nlme.Model):
    def __init__(self):
        super().__init__()
        self.base = nlme.Normal(-2.0, omega=0.8)
        self.gap = nlme.LogNormal(2.0, omega=0)
        self.k = nlme.LogNormal(0.1, omega=0)
        self.slope = nlme.LogNormal(0.01, omega=0)
        self.carried = nlme.Normal(1.5, omega=0)
        self.memory = nlme.LogNormal(5.0, omega=0)

    def forward(self, p, x):
        amount = nlme.pk.linear(x, CL=p.k, V=1.0)
        grade, elapsed = nlme.previous(x, first=0)
        carried = p.carried * grade * torch.exp(-elapsed / p.memory)
        return nlme.ordinal(p.base + p.slope * amount + carried, [0.0, p.gap])
