"""Two compartments after boluses or infusions, with correlated clearance and volume.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns.
"""

import torchnlme as nlme


class TwoCompartments(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(2.0, omega=0.3)
        self.V = nlme.LogNormal(10.0, omega=0.3)
        self.Q = nlme.LogNormal(4.0, omega=0)
        self.Vp = nlme.LogNormal(30.0, omega=0)
        self.correlate("CL", "V")
        self.error = nlme.ProportionalError(0.1)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, CL=p.CL, V=p.V, Q=p.Q, Vp=p.Vp))
