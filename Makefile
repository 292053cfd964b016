PYTHON ?= python3

.PHONY: demo test bench

demo test bench:
	$(PYTHON) tasks.py $@
