"""The LAMMPS scripts and the metadynamics configs of an example folder."""

from .peptides import AMBER, Peptide, Settings
from .structure import Structure

AMBER_STYLES = """\
pair_style      lj/cut/coul/cut 50
pair_modify     mix arithmetic
bond_style      harmonic
angle_style     harmonic
dihedral_style  fourier
special_bonds   amber"""

CHARMM_STYLES = """\
pair_style      lj/charmm/coul/charmm 49 50
bond_style      harmonic
angle_style     charmm
dihedral_style  charmm
improper_style  harmonic
special_bonds   charmm"""

AMBER_READ = """\
if ${resuming} then "read_restart ${restart}" else "read_data system.data\""""

CHARMM_READ = """\
# fix cmap must exist before a data file is read, but only after a restart file is.
if ${resuming} then "read_restart ${restart}"
fix             cmap all cmap system.cmap
if !${resuming} then "read_data system.data fix cmap crossterm CMAP\""""

FORCE_FIELD = """\
# {name} in vacuum. Reads system.data, or the file given by -var restart.

variable        restart index none
# LAMMPS cannot compare a path with a string, so "none" is recognised as a variable's name.
variable        restart_none index 1
variable        resuming equal !is_defined(variable,restart_${{restart}})

units           real
atom_style      full
boundary        f f f
atom_modify     map array sort 0 0

{styles}

{read}

# The cutoff is longer than the molecule, so the neighbour list holds every pair and never changes.
neighbor        2 nsq
neigh_modify    every 10000 delay 0 check no
"""

SCRIPT = """\
# {title} in vacuum at 300 K. Run it from this folder:
#     ttmetad run in.lammps --config config.toml --out run
# and change a default with, for example, -- -var steps 100000

variable        steps index {steps}
variable        seed index 2603
variable        walker index 0
variable        restart index none
variable        checkpoint index checkpoint

include         forcefield.lmp

variable        stream equal ${{seed}}+${{walker}}
if !${{resuming}} then &
    "minimize 0 0.01 1000 10000" &
    "reset_timestep 0" &
    "velocity all create 300 ${{stream}} mom yes rot yes dist gaussian"

timestep        2
fix             integrate all nve
{fixes}
fix             constrain all shake 1e-6 50 0 m 1.008
fix             centre all recenter 0 0 0 units box

thermo_style    custom step temp pe
thermo          100000
timer           loop
restart         500000 ${{checkpoint}}.${{walker}}.a ${{checkpoint}}.${{walker}}.b

run             ${{steps}} upto
"""


THERMOSTAT = """\
# No "zero yes": it overheats a small molecule whose masses differ.
fix             thermostat all langevin 300 300 1000 ${stream}"""
BIAS = """\
# Forces must be added before fix shake corrects them.
fix ttmetad all external pf/callback 1 1"""
BIAS_FOR_A_LADDER = """\
# A ladder of temperatures scales all earlier forces, so the thermostat and fix shake come later.
fix ttmetad all external pf/callback 1 1"""
WITH_A_LADDER = "aib9"


def force_field_script(peptide: Peptide) -> str:
    if peptide.force_field == AMBER:
        return FORCE_FIELD.format(name="AMBER99SB-ILDN", styles=AMBER_STYLES, read=AMBER_READ)
    return FORCE_FIELD.format(name="CHARMM36", styles=CHARMM_STYLES, read=CHARMM_READ)


def run_script(peptide: Peptide) -> str:
    fixes = [BIAS_FOR_A_LADDER, THERMOSTAT] if peptide.name == WITH_A_LADDER else [THERMOSTAT, BIAS]
    return SCRIPT.format(title=peptide.title, steps=peptide.steps, fixes="\n".join(fixes))


def config(structure: Structure, settings: Settings, *, paper: bool) -> str:
    """A config with the paper's widths, and either its method or the package's recipe."""
    dihedrals = structure.dihedrals(settings.biased_residues)
    source = (
        "the settings of arXiv:2603.13549"
        if paper
        else "the widths of arXiv:2603.13549, and a bias on each pair of CVs"
    )
    tables = [f"# {structure.peptide.title}, {len(dihedrals)} CVs:\n# {source}.\ntemperature = 300"]
    for name, atoms in dihedrals.items():
        tables.append(
            f'[[cv]]\nname = "{name}"\nkind = "dihedral"\natoms = {atoms}\nsigma = {settings.sigma}'
        )
    if paper:
        tables += [
            f'[metadynamics]\nheight = "{settings.height:g} kJ/mol"\n'
            f"bias_factor = {settings.bias_factor}\npace = 500\n"
            f"smoothing = {settings.smoothing}\nbasis_size = 31",
            '[sketch]\nmethod = "paper"\nrank = 60\ntolerance = 1e-4\n'
            f"every = {settings.hills_per_sketch}",
        ]
    else:
        tables += [
            "[metadynamics]\nbias_factor = 8\npace = 500",
            '[parallel_bias]\nblocks = "pairs"',
        ]
        if structure.peptide.name == WITH_A_LADDER:
            tables.append(
                "# No pair of CVs sees the change of the helix's hand, but heat brings it about.\n"
                "[multithermal]\nmax_temperature = 750"
            )
    return "\n\n".join(tables) + "\n"
