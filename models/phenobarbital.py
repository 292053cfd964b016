"""Repeated boluses in newborns, with weight on clearance and volume.

torchnlme fit models/phenobarbital.py phenobarbital
"""

import torchnlme as nlme


class Phenobarbital(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(0.005, omega=0.3, covariates={"log(wt)": nlme.fixed(1.0)})
        self.V = nlme.LogNormal(1.0, omega=0.3, covariates={"log(wt)": nlme.fixed(1.0), "apgar < 5": 0.0})
        self.error = nlme.ProportionalError(0.2)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, CL=p.CL, V=p.V))
