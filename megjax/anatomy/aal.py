"""The default atlas: AAL (Tzourio-Mazoyer and others 2002), with its areas in plain words."""

TITLE = "the AAL atlas (Tzourio-Mazoyer et al. 2002)"
WORDS = {
    "Frontal_Sup": "superior frontal",
    "Frontal_Sup_Orb": "superior orbitofrontal",
    "Frontal_Mid": "middle frontal",
    "Frontal_Mid_Orb": "middle orbitofrontal",
    "Frontal_Inf_Oper": "opercular inferior frontal",
    "Frontal_Inf_Tri": "triangular inferior frontal",
    "Frontal_Inf_Orb": "inferior orbitofrontal",
    "Frontal_Sup_Medial": "medial superior frontal",
    "Frontal_Med_Orb": "medial orbitofrontal",
    "Rolandic_Oper": "Rolandic operculum",
    "Supp_Motor_Area": "supplementary motor area",
    "Rectus": "gyrus rectus",
    "Cingulum_Ant": "anterior cingulate",
    "Cingulum_Mid": "middle cingulate",
    "Cingulum_Post": "posterior cingulate",
    "Occipital_Sup": "superior occipital",
    "Occipital_Mid": "middle occipital",
    "Occipital_Inf": "inferior occipital",
    "Parietal_Sup": "superior parietal",
    "Parietal_Inf": "inferior parietal",
    "Paracentral_Lobule": "paracentral lobule",
    "Heschl": "Heschl's gyrus",
    "Temporal_Sup": "superior temporal",
    "Temporal_Mid": "middle temporal",
    "Temporal_Inf": "inferior temporal",
    "Temporal_Pole_Sup": "superior temporal pole",
    "Temporal_Pole_Mid": "middle temporal pole",
}
SIDES = {"L": "left", "R": "right"}


def in_words(code: str) -> str:
    """The cerebellum's lobules are joined, since no dipole tells them apart."""
    stem, _, side = code.rpartition("_")
    if side not in SIDES:
        return "vermis" if code.startswith("Vermis") else code
    return f"{SIDES[side]} {'cerebellum' if stem.startswith('Cerebel') else WORDS.get(stem, stem.lower())}"
