"""Errors of the cluster itself. They end a command, and say nothing about the model at hand."""

from qcli.errors import InputError, NoAnswerError, Problem, QcliError


class ClusterError(QcliError):
    """Base class, so that a search can tell these errors from those of one candidate."""


class ClusterSetupError(ClusterError, InputError):
    """The cluster cannot be reached, or does not have this same qcli (exit 2)."""

    @classmethod
    def because(cls, message: str) -> "ClusterSetupError":
        """The error with this message, attributed to the `--cluster` flag."""
        return cls(Problem(message, "--cluster"))


class ClusterLostError(ClusterError, NoAnswerError):
    """The scheduler or the workers went away during the work (exit 3)."""
