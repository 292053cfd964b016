"""Logistic regression with a random intercept.

Data: ID, TIME, TREATED (0 or 1) and Y (0 or 1).
"""

from torch import distributions as dist

import torchnlme as nlme


class Binary(nlme.Model):
    def __init__(self):
        super().__init__()
        self.intercept = nlme.Normal(1.0, omega=1.5)
        self.slope = nlme.Normal(-0.1, omega=0, covariates={"treated": -0.1})

    def forward(self, p, x):
        return dist.Bernoulli(logits=p.intercept + p.slope * x.time)
