"""An oral drug that inhibits the production of a response, as warfarin does.

Data: ID, TIME, AMT and DV, with any of NONMEM's dose columns. DVID 1 is the concentration, and 2 the response.
`nlme.datasets.warfarin(records=True)` has this form.
"""

import torch

import torchnlme as nlme


class Turnover(nlme.Model):
    def __init__(self):
        super().__init__()
        self.ka = nlme.LogNormal(1.0, omega=0.5)
        self.CL = nlme.LogNormal(0.15, omega=0.3)
        self.V = nlme.LogNormal(8.0, omega=0.2)
        self.IC50 = nlme.LogNormal(1.0, omega=0.4)
        self.kout = nlme.LogNormal(0.05, omega=0)
        self.base = nlme.LogNormal(100.0, omega=0.05)
        self.drug = nlme.CombinedError(0.5, 0.1)
        self.response = nlme.AdditiveError(4.0)

    def rates(self, t, a, p, x):
        conc = a[1] / p.V
        production = p.kout * p.base * p.IC50 / (p.IC50 + conc)
        return torch.stack([-p.ka * a[0], p.ka * a[0] - p.CL * conc, production - p.kout * a[2]])

    def forward(self, p, x):
        a = nlme.ode(self.rates, p, x, initial=[0.0, 0.0, p.base])
        return {1: self.drug(a[:, 1] / p.V), 2: self.response(a[:, 2])}
