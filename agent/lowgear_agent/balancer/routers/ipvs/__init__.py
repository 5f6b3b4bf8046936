"""The IPVS router.

No IPVS scheduler picks at random with given probabilities. So nftables picks the back end and sets
a packet mark, and each back end is the one destination of its own fwmark service.
"""
