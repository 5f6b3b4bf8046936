"""Lowgear's own nftables table, which picks each connection's back end for both kernel routers."""
