"""The catalogue: published models, each written in the language that any user writes.

Every function returns a `cepi.Model`. Its keywords are the model's parameters and initial values, by name. The
defaults are plain numbers that do not follow each other, so changing one leaves the rest as they are.
"""

from cepi.models.classical import seir, seir_tb, si, sir, sirs, sirv, sis
from cepi.models.delay_equations import hutchinson, mackey_glass, neutral_logistic, nicholson, volterra
from cepi.models.hiv_aids import anderson, anderson_linear, castillo_chavez, hiv
from cepi.models.infection_age import kermack_mckendrick, siq_relapse, siqri, sir_relapse, sir_screening
from cepi.models.populations import di_blasio, gurtin_maccamy, lotka_mckendrick, recruitment, sinestrari
from cepi.models.protection import spir, spitr
from cepi.models.quarantine import sqeir, sqir
from cepi.models.spatial import diffusive_sir, hiv_diffusion

__all__ = [
    "anderson", "anderson_linear", "castillo_chavez", "di_blasio", "diffusive_sir", "gurtin_maccamy", "hiv",
    "hiv_diffusion", "hutchinson", "kermack_mckendrick", "lotka_mckendrick", "mackey_glass", "neutral_logistic",
    "nicholson", "recruitment", "seir", "seir_tb", "si", "sinestrari", "siq_relapse", "siqri", "sir", "sir_relapse",
    "sir_screening", "sirs", "sirv", "sis", "spir", "spitr", "sqeir", "sqir", "volterra",
]  # fmt: skip
