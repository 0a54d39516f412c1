"""Tobit and Heckman."""
