"""Inverting a measured room: its drift, the doubt about it, and how well it fits a take."""
