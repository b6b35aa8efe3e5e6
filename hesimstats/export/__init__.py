"""Workbooks, HTML reports and saved files."""
