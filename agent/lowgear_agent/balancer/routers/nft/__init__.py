"""Lowgear's own nftables table, which makes the draw for both kernel routers."""
