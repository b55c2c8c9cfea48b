"""The checks of an event table, and the advice that they give."""
