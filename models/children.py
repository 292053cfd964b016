"""A small study of children that leans on one of adults, through priors. Fit it with `--priors`.

Data: ID, TIME, AMT, WT (kg) and a concentration. The priors are invented.
"""

import math

from torch.distributions import LogNormal

import torchnlme as nlme


class Children(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka = nlme.LogNormal(1.2, omega=0)
        self.V = nlme.LogNormal(35.0, omega=0.2, covariates={"log(wt/70)": nlme.fixed(1.0)})
        self.CL = nlme.LogNormal(4.0, omega=0.3, covariates={"log(wt/70)": 0.75})
        self.correlate("V", "CL", start={("V", "CL"): 0.5})
        self.error = nlme.CombinedError(0.05, 0.15)

    def forward(self, p, x):
        return self.error(nlme.pk.linear(x, ka=p.ka, CL=p.CL, V=p.V))


priors = {
    "ka": LogNormal(math.log(1.2), 0.2),
    "V": LogNormal(math.log(35), 0.1),
    "CL": LogNormal(math.log(4), 0.1),
    # Worth about 20 adults. Its mode is the scale over df + 3, here the starting covariance.
    ("omega_V", "omega_CL"): nlme.InverseWishart(17, [[20 * 0.04, 20 * 0.03], [20 * 0.03, 20 * 0.09]]),
}
