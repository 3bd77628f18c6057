"""Compare methods on a job's own area, and say which to use."""

from stacfuse.analyses.validation.candidates import Candidates
from stacfuse.analyses.validation.command import Validation, validate_job
from stacfuse.analyses.validation.study import Effort

__all__ = ["Candidates", "Effort", "Validation", "validate_job"]
