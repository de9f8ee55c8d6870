"""The four molecules of arXiv:2603.13549, with the settings of its Table S1."""

from dataclasses import dataclass

AMBER = "amber99sbildn.xml"
CHARMM = "charmm36.xml"


@dataclass(frozen=True)
class Settings:
    """One metadynamics set-up, written as `config<suffix>.toml` and `paper<suffix>.toml`."""

    biased_residues: range  # counted from 1, without the caps
    sigma: float  # radians
    bias_factor: int = 8
    height: float = 1.0  # kJ/mol
    smoothing: float = 0.05  # radians
    hills_per_sketch: int = 10_000
    suffix: str = ""


@dataclass(frozen=True)
class Peptide:
    """Acetyl-(residue x length)-methylamide."""

    folder: str
    title: str
    residue: str
    length: int
    force_field: str
    settings: tuple[Settings, ...]
    start: tuple[float, float] = (-80.0, 75.0)  # phi and psi before minimisation, in degrees
    steps: int = 10_000_000


PEPTIDES = {
    peptide.folder: peptide
    for peptide in (
        Peptide(
            "alanine_dipeptide",
            "Alanine dipeptide (acetyl-Ala-methylamide)",
            "ALA",
            1,
            AMBER,
            (Settings(range(1, 2), 0.25, smoothing=0, hills_per_sketch=1000),),
            steps=5_000_000,
        ),
        Peptide(
            "trialanine",
            "Trialanine (acetyl-Ala3-methylamide)",
            "ALA",
            3,
            AMBER,
            (Settings(range(1, 4), 0.3),),
        ),
        Peptide(
            "ditryptophan",
            "Ditryptophan (acetyl-Trp2-methylamide)",
            "TRP",
            2,
            AMBER,
            (Settings(range(1, 3), 0.35),),
        ),
        Peptide(
            "aib9",
            "AIB9 (acetyl-Aib9-methylamide)",
            "AIB",
            9,
            CHARMM,
            (
                Settings(range(2, 9), 0.4, bias_factor=6, height=0.6),
                Settings(range(3, 8), 0.4, bias_factor=6, suffix="-10"),
            ),
            start=(-55.0, -35.0),
        ),
    )
}
