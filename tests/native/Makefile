# Builds server.cpp around a back end that cannot be loaded into this Python.
#   make -f tests/native/Makefile KIND=neon   (or avx512, cuda, cuda-asan)
#   make -f tests/native/Makefile KIND=cpu-asan BEST=avx2   (or cpu-tsan)
OUT := build/test-native/$(KIND)
FLAGS := -std=c++17 -O2 -pthread -Icsrc -ffp-contract=off -fno-math-errno -fno-trapping-math
SOURCES := tests/native/server.cpp $(wildcard csrc/cpu/*.cpp) csrc/cpu/targets/portable.cpp
X86_SOURCES := csrc/cpu/targets/avx2.cpp csrc/cpu/targets/avx512.cpp
$(OUT)/%/avx2.cpp.o: TARGET_FLAGS := -mavx2 -mfma
$(OUT)/%/avx512.cpp.o: TARGET_FLAGS := -mavx512f -mfma

ifeq ($(KIND),neon)
CXX := aarch64-linux-gnu-g++
FLAGS += -static -Wall -Wextra -Werror
SOURCES += csrc/cpu/targets/neon.cpp
else ifeq ($(KIND),avx512)
SOURCES += $(X86_SOURCES)
$(OUT)/%/avx512.cpp.o: TARGET_FLAGS := -mavx2 -mfma -Itests/native/simde -Wno-psabi
$(OUT)/csrc/cpu/backend.cpp.o: TARGET_FLAGS := '-D__builtin_cpu_supports(name)=true'
else ifneq ($(filter cuda%,$(KIND)),)
SOURCES := tests/native/server.cpp $(wildcard tests/native/emulator/*.cpp csrc/cuda/*.cu csrc/cuda/*.cpp)
FLAGS += -DEMULATED_CUDA -Itests/native/emulator -fno-strict-aliasing -fcf-protection=none
FLAGS += -Wall -Wextra -Werror
else
SOURCES += $(if $(filter x86_64,$(shell uname -m)),$(X86_SOURCES),csrc/cpu/targets/neon.cpp)
endif

ifneq ($(filter %-asan,$(KIND)),)
FLAGS += -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all
else ifneq ($(filter %-tsan,$(KIND)),)
FLAGS += -O1 -g1 -fsanitize=thread
endif

# A server runs one instruction set. The others only have to link, so they are built the quick way.
RUN := $(if $(filter cpu-%,$(KIND)),$(BEST),$(KIND))
IDLE := $(filter-out %/$(RUN).cpp,$(filter csrc/cpu/targets/%,$(SOURCES)))
$(IDLE:%=$(OUT)/%.o): FLAGS += -O0 -fno-sanitize=all

OBJECTS := $(SOURCES:%=$(OUT)/%.o)

$(OUT)/server: $(OBJECTS)
	$(CXX) $(FLAGS) $^ -o $@

$(OUT)/%.o: % tests/native/Makefile
	@mkdir -p $(@D)
	$(CXX) $(FLAGS) $(TARGET_FLAGS) -MMD -MP -x c++ -c $< -o $@

-include $(OBJECTS:.o=.d)
