"""One compartment, with first-order absorption after a lag.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns.
"""

import torchnlme as nlme


class OneCompartment(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka = nlme.LogNormal(1.0, omega=0.4)
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.V = nlme.LogNormal(20.0, omega=0.2)
        self.lag = nlme.LogNormal(0.3, omega=0)
        self.error = nlme.CombinedError(0.05, 0.1)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=p.V, lag=p.lag))
