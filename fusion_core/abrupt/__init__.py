"""Abrupt changes in the fine images: ``detection`` finds them against ``look_alikes``, and ``dating`` dates them."""
