"""From a ledger to a record, and from a record to its digest or to some of its cells."""
