"""Variability between occasions, and residuals that are correlated in time.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns. OCC numbers the occasions.
"""

import torchnlme as nlme


class Occasions(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.3, iov=0.2)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.error = nlme.ExponentialError(0.15, correlation_time=1.0)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, CL=p.CL, V=p.V))
