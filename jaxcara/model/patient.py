"""One patient, as known on arrival and before randomization."""

from typing import NamedTuple

from jax import Array


class Patient(NamedTuple):
    """What a procedure and a response model may read of the patient who has just arrived.

    Attributes:
        stratum: The patient's row in a table `[strata, arms]`.
        number: The patient's place in the order of enrolment, from 0.
    """

    stratum: Array
    number: Array
