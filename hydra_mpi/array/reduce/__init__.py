"""The first stage: each member's visibilities to sums, which add up over a group."""
