"""Target-mediated disposition after intravenous doses. Fast binding makes it stiff, which the solver finds by itself.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns. DV is the free drug.
"""

import torch

import torchnlme as nlme


class TargetMediated(nlme.Model):
    def __init__(self):
        super().__init__()
        self.CL = nlme.LogNormal(0.3, omega=0.3)
        self.V = nlme.LogNormal(5.0, omega=0.2)
        self.R0 = nlme.LogNormal(8.0, omega=0.3)
        self.kdeg = nlme.LogNormal(nlme.fixed(0.1), omega=0)
        self.kon = nlme.LogNormal(nlme.fixed(50.0), omega=0)
        self.koff = nlme.LogNormal(nlme.fixed(10.0), omega=0)
        self.error = nlme.ExponentialError(0.1)

    def rates(self, t, a, p, x):
        free, target, bound = a[0] / p.V, a[1], a[2]
        binding = p.kon * free * target - p.koff * bound
        return torch.stack([-p.CL * free - p.V * binding, p.kdeg * (p.R0 - target) - binding, binding - p.kdeg * bound])

    def forward(self, p, x):
        return self.error(nlme.ode(self.rates, p, x, initial=[0.0, p.R0, 0.0])[:, 0] / p.V)
