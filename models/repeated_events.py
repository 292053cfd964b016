"""Repeated events with a Weibull hazard: the second model of the fast SAEM papers.

Data: ID, TIME and Y, which is 1 at an event and 0 at entry and at the end of follow-up.
"""

import torchnlme as nlme


class RepeatedEvents(nlme.Model):
    def __init__(self):
        super().__init__()
        self.scale = nlme.LogNormal(10.0, omega=0.3)
        self.shape = nlme.LogNormal(2.0, omega=0.3)

    def forward(self, p, x):
        return nlme.events.weibull(x, p.scale, p.shape)
