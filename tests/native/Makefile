# The C++ property tests, and the op library under the sanitizers for the fuzzer. The two share
# their objects. Run this from the top of the repository, as `make test-native` and `make fuzz` do.
OUT := build/native
KERNELS := $(shell find csrc -name '*.cc' -not -path 'csrc/tf_ops/*')
SOURCES := $(KERNELS) $(wildcard tests/native/*.cc)
OPS := $(KERNELS) $(wildcard csrc/tf_ops/*.cc)
FLAGS := -std=c++17 -Icsrc -O1 -pthread -ffp-contract=off -Wall -Wextra -Werror -Wno-psabi -MMD
SANITIZE := -g1 -fPIC -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
EMULATED := Avx512 Vnni256 Vnni512
ARM := aarch64-linux-gnu-g++

.PHONY: all here arm library
all: here arm

here: $(OUT)/here/run
	$<

arm: $(OUT)/arm/run
	qemu-aarch64 -cpu max $<

library: $(OUT)/here/library.so

$(OUT)/here/library.so: $(OPS:%.cc=$(OUT)/here/%.o)
	$(CXX) $(FLAGS) $(SANITIZE) -shared $^ -ldl -o $@

$(OUT)/here/run: $(SOURCES:%.cc=$(OUT)/here/%.o) $(addprefix $(OUT)/emulated/,avx512.o vnni256.o vnni512.o)
	$(CXX) $(FLAGS) $(SANITIZE) $^ -o $@

$(OUT)/arm/run: $(SOURCES:%.cc=$(OUT)/arm/%.o)
	$(ARM) $(FLAGS) -static $^ -o $@

$(OUT)/here/%.o: %.cc
	@mkdir -p $(@D)
	$(CXX) $(FLAGS) $(SANITIZE) -c $< -o $@

# SIMDe's lanes wrap around as the real ones do, which the sanitizer would take for overflow.
$(OUT)/emulated/%.o: csrc/simd/tiles/%.cc
	@mkdir -p $(@D)
	$(CXX) $(FLAGS) -g1 -fsanitize=address -DLOWPREC_EMULATE \
		$(foreach name,$(EMULATED),-Dk$(name)Tiles=kEmulated$(name)Tiles) -c $< -o $@

$(OUT)/arm/%.o: %.cc
	@mkdir -p $(@D)
	$(ARM) $(FLAGS) -c $< -o $@

-include $(shell find $(OUT) -name '*.d' 2>/dev/null)
