# The public surface: lazy_loader and type checkers both read this list.
from .analysis.ensemble import Ensemble as Ensemble
from .analysis.ensemble import reweight as reweight
from .analysis.histograms import PMF as PMF
from .analysis.landscape.paths import FreeEnergyPath as FreeEnergyPath
from .analysis.landscape.states import State as State
from .analysis.landscape.states import States as States
from .analysis.pool import Pool as Pool
from .analysis.trajectory import FrameWeights as FrameWeights
from .bias.compression import Compression as Compression
from .bias.parallel import ParallelBias as ParallelBias
from .bias.walls import Wall as Wall
from .cvs.base import CollectiveVariable as CollectiveVariable
from .cvs.base import Variable as Variable
from .cvs.cell import CellEdge as CellEdge
from .cvs.cell import Volume as Volume
from .cvs.component import DistanceComponent as DistanceComponent
from .cvs.custom import TorchCV as TorchCV
from .cvs.formula import Formula as Formula
from .cvs.groups import RMSD as RMSD
from .cvs.groups import Coordination as Coordination
from .cvs.groups import Gyration as Gyration
from .cvs.position import Position as Position
from .cvs.sites import Angle as Angle
from .cvs.sites import Centre as Centre
from .cvs.sites import Dihedral as Dihedral
from .cvs.sites import Distance as Distance
from .cvs.steinhardt import Steinhardt as Steinhardt
from .errors import InputError as InputError
from .errors import MetadynamicsWarning as MetadynamicsWarning
from .errors import RunError as RunError
from .exporting.write import export as export
from .langevin import run_langevin as run_langevin
from .metadynamics import TTMetadynamics as TTMetadynamics
from .store.run_folder import load as load
from .tt.settings import Sketch as Sketch

__version__: str
