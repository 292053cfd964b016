"""Remission (0), relapse (1) and lasting damage (2), as a Markov chain in continuous time.

Data: ID, TIME, TREATED (0 or 1) and Y, at visits of any spacing. Everyone is in remission at their first row.
"""

import torchnlme as nlme


class Relapses(nlme.Model):
    def __init__(self):
        super().__init__()
        self.relapse = nlme.LogNormal(0.2, omega=0.6, covariates={"treated": -0.7})
        self.recovery = nlme.LogNormal(0.3, omega=0)
        self.damage = nlme.LogNormal(0.05, omega=0)

    def forward(self, p, x):
        return nlme.markov.continuous(x, {(0, 1): p.relapse, (1, 0): p.recovery, (1, 2): p.damage}, first=0)
