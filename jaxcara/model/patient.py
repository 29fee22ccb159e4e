"""One patient, as known on arrival and before randomization.

The patient loop's source makes a `Patient` at each enrolment. The procedure chooses for it, the
response model draws for it, and each recorder sees it. When a late response arrives, the patient
is rebuilt from the trial's log.

Most procedures need only the stratum, and write `choose`, `record_assignment` and
`record_response`. One that needs more writes `choose_for_patient`, `record_patient_assignment` or
`record_patient_response`, which otherwise call those three.

Example:
    >>> class Alternate(jc.procedures.Complete):
    ...     def choose_for_patient(self, state, data, patient):
    ...         return jc.procedures.Choice(jax.nn.one_hot(patient.number % 2, 2), state)
    >>> jc.run_trial(Alternate(), jc.Scenario([[1, 0]]), patients=5).arms
    Array([0, 1, 0, 1, 0], dtype=int32)
"""

from typing import NamedTuple

from jax import Array


class Patient(NamedTuple):
    """What a procedure and a response model may read of the patient who has just arrived.

    Attributes:
        stratum: The patient's row in a table `[strata, arms]`.
        number: The patient's place in the order of enrolment, from 0.
        covariates: The patient's value of each continuous covariate, or None if the trial has none.
    """

    stratum: Array
    number: Array
    covariates: Array | None = None


class PatientRows(NamedTuple):
    """A row for each patient, in order of enrolment. Rows after the last patient are padding.

    Attributes:
        stratum: The patient's row in a table `[strata, arms]`.
        covariates: The continuous covariates, `[rows, covariates]`. A missing value is the
            mean of the known ones.
        arm: The patient's arm, or -1 in a row with no patient.
        probabilities: The probabilities with which the arm was drawn, `[rows, arms]`.
        response: The response, or 0 while it is not known. A survival time is that at risk so far.
        is_known: Whether the response has arrived, or the event has happened.
    """

    stratum: Array
    covariates: Array
    arm: Array
    probabilities: Array
    response: Array
    is_known: Array
