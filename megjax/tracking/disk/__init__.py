"""Tracking a file to a folder, so that an interrupted run can go on."""
