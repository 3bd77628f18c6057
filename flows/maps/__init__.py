"""Maps that are made from a published result, and published like one."""
