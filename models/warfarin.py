"""One compartment after an oral dose: the model of the fast SAEM papers.

torchnlme fit models/warfarin.py warfarin
"""

import torch

import torchnlme as nlme


class Warfarin(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka = nlme.LogNormal(1.0)
        self.V = nlme.LogNormal(8.0)
        self.k = nlme.LogNormal(0.1)
        self.error = nlme.AdditiveError(1.0)

    def forward(self, p, x):
        decay = torch.exp(-p.k * x.time) - torch.exp(-p.ka * x.time)
        return self.error(x.dose * p.ka / (p.V * (p.ka - p.k)) * decay)
