"""Tests of a case against a control."""
