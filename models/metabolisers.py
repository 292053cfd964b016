"""An oral drug that some subjects clear slowly, though nobody's genotype is known.

Data: ID, TIME, AMT and a concentration.
"""

import torch

import torchnlme as nlme


class Metabolisers(nlme.Model):
    def __init__(self):
        super().__init__()
        self.poor = nlme.Mixture(0.7, 0.3)
        self.ka = nlme.LogNormal(1.0, omega=0.3)
        self.V = nlme.LogNormal(30.0, omega=0.2)
        self.CL = nlme.LogNormal(4.0, omega=0.2)
        self.fraction = nlme.LogitNormal(0.3, omega=0)
        self.error = nlme.CombinedError(0.02, 0.1)

    def forward(self, p, x):
        CL = torch.where(p.poor == 1, p.fraction * p.CL, p.CL)
        return self.error(nlme.pk.linear(x, ka=p.ka, CL=CL, V=p.V))
