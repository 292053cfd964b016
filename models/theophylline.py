"""One compartment after a single oral dose, written as a formula.

torchnlme fit models/theophylline.py theophylline
"""

import torch

import torchnlme as nlme


class Theophylline(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka = nlme.LogNormal(1.0)
        self.V = nlme.LogNormal(20.0)
        self.CL = nlme.LogNormal(0.5)
        self.error = nlme.AdditiveError(1.0)

    def forward(self, p, x):
        k = p.CL / p.V
        decay = torch.exp(-k * x.time) - torch.exp(-p.ka * x.time)
        return self.error(x.dose * p.ka / (p.V * (p.ka - k)) * decay)
