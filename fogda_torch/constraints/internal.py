"""What `constraints` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.constraints._base import ConstraintLike, Numbers, as_constraint
    from fogda_torch.constraints._sets import onto_simplex

__getattr__, __dir__ = deferred_imports(__name__)
