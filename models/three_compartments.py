"""Three compartments after boluses or infusions.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns.
"""

import torchnlme as nlme


class ThreeCompartments(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.V = nlme.LogNormal(5.0, omega=0.3)
        self.Q = nlme.LogNormal(6.0, omega=0)
        self.Vp = nlme.LogNormal(10.0, omega=0)
        self.Q2 = nlme.LogNormal(1.0, omega=0)
        self.Vp2 = nlme.LogNormal(30.0, omega=0)
        self.error = nlme.ExponentialError(0.1)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, CL=p.CL, V=p.V, Q=p.Q, Vp=p.Vp, Q2=p.Q2, Vp2=p.Vp2))
