"""Radar as evidence of what happened between a pixel's clear images. docs/radar.md says when that helps.

``backscatter`` cleans the passes into smooth states. ``departures`` learns how far the fine value leaves the straight
line between its clear images when those states leave theirs. ``blending`` joins that to the optical estimate.
``chance`` tests whether the passes tell anything, and ``trials`` hides the run's own images to find their weight.
"""
