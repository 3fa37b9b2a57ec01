"""The public interface. Type checkers read this file, and so does the lazy import in `__init__.py`."""

from . import datasets as datasets
from . import extend as extend
from . import plots as plots
from . import quantities as quantities
from .calibration.known import calibrate_on_distribution as calibrate_on_distribution
from .calibration.points import calibrate_on_points as calibrate_on_points
from .calibration.ranks import samples_needed as samples_needed
from .errors import GuaranteeWarning as GuaranteeWarning
from .errors import InputError as InputError
from .errors import NotReadyError as NotReadyError
from .errors import TooLargeError as TooLargeError
from .evaluation.comparison import compare as compare
from .evaluation.coverage import Evaluation as Evaluation
from .evaluation.coverage import evaluate as evaluate
from .evaluation.efficiency import Efficiency as Efficiency
from .evaluation.efficiency import efficiency as efficiency
from .geometry import Box as Box
from .geometry import Ellipsoid as Ellipsoid
from .geometry import NestedBoxes as NestedBoxes
from .geometry import NestedZonotopes as NestedZonotopes
from .geometry import Zonotope as Zonotope
from .geometry.depth import deepest_point as deepest_point
from .geometry.depth import strictly_inside as strictly_inside
from .geometry.hull import enclosing_zonotope as enclosing_zonotope
from .io.files import read as read
from .models.backtest import Backtest as Backtest
from .models.backtest import backtest as backtest
from .models.conformalizer import FieldConformalizer as FieldConformalizer
from .models.loading import load as load
from .models.online import OnlineConformalizer as OnlineConformalizer
from .models.surrogate import ConformalSurrogate as ConformalSurrogate
from .prediction.mapped_sets import MappedSets as MappedSets
from .prediction.prediction_sets import PredictionSets as PredictionSets
from .report import write_report as write_report
from .shapes.adaptive.method import Adaptive as Adaptive
from .shapes.cellwise.band import Band as Band
from .shapes.cellwise.copula import Copula as Copula
from .shapes.combined.auto import Auto as Auto
from .shapes.combined.intersection import Intersection as Intersection
from .shapes.modal.ellipsoid import GlobalEllipsoid as GlobalEllipsoid
from .shapes.modal.local_ellipsoid import LocalEllipsoid as LocalEllipsoid
from .shapes.modal.rotated_box import RotatedBox as RotatedBox
from .shapes.modal.zonotope import HullZonotope as HullZonotope

__version__: str
from .shapes.mesh_free.method import MeshFree as MeshFree
