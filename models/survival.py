"""Time to one event, with a Weibull hazard and no random effect.

Data: ID, TIME, TREATED (0 or 1) and Y. A subject has a row at entry, and one at its event (Y 1) or last visit (Y 0).
"""

import torchnlme as nlme


class Survival(nlme.Model):
    def __init__(self):
        super().__init__()
        self.scale = nlme.LogNormal(20.0, omega=0, covariates={"treated": 0.3})
        self.shape = nlme.LogNormal(1.3, omega=0)

    def forward(self, p, x):
        return nlme.events.weibull(x, p.scale, p.shape, repeated=False)
