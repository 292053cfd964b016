"""Proportional odds for a score from 0 to 3.

Data: ID, TIME and Y (0 to 3).
"""

import torchnlme as nlme


class Ordinal(nlme.Model):
    def __init__(self):
        super().__init__()
        self.base = nlme.Normal(3.0)
        self.slope = nlme.Normal(-0.1, omega=0)
        self.gap1 = nlme.LogNormal(1.5, omega=0)
        self.gap2 = nlme.LogNormal(1.5, omega=0)

    def forward(self, p, x):
        return nlme.ordinal(p.base + p.slope * x.time, [0.0, p.gap1, p.gap1 + p.gap2])
