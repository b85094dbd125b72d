"""Each member's response to the sky: its gain, and the signal that it has lost.

`probe_member` reads a member once before its sums are made. `find_response` compares the members,
and gives each a `Correction`. All of it rests on the foregrounds and the noise, never on the EoR.
"""
