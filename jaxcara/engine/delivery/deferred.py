"""Responses that nobody reads before the trial ends. They wait in the log until then."""

from jaxcara.engine.cell_tables import TablesFromLog
from jaxcara.engine.delivery.base import Delivery


class Deferred(Delivery):
    """Nothing is delivered. The recorder builds all the tables when it finishes."""

    recorders = (TablesFromLog(),)
    is_immediate = False
    reads_log_at_end = True
