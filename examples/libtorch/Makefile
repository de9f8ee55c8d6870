# Links against the libtorch inside the torch wheel.
PYTHON ?= python
TORCH := $(shell $(PYTHON) -c "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])")
VPATH := $(dir $(lastword $(MAKEFILE_LIST)))

forces: forces.cpp
	$(CXX) -std=c++20 $< -o $@ -I$(TORCH)/include -L$(TORCH)/lib -Wl,-rpath,$(TORCH)/lib -ltorch_cpu -lc10
