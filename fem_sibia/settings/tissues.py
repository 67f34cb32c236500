"""How the tissues differ to a tumor: the one set of constants, for growth and for margins."""

GREY_GROWTH = 1.0
"""ρ in grey matter over ρ in white."""
GREY_DIFFUSION = 0.25
"""The same for k₀."""
SULCI = 0.7
"""The share of grey matter that CSF counts as, but for the walls."""
OWN_SULCI = 0.1
"""The same in a patient's own tissues, whose sulci are where the scan shows them."""
FRONT_RATIO = 1 / (GREY_GROWTH * GREY_DIFFUSION)
"""kρ in white matter over kρ in grey: a front moves at 2√(kρ)."""
