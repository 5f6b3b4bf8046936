"""The IPVS router.

No IPVS scheduler draws at random with given probabilities. So nftables makes the draw and sets a
packet mark, and each back end is the one destination of its own fwmark service.
"""
