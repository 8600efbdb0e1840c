// Takes the place of the system's header, so that the driver's functions are the emulator's.
#pragma once

namespace emulator {
void* driver_function(const char* name);
inline char driver;
}  // namespace emulator

#define dlopen(name, flags) static_cast<void*>(&emulator::driver)
#define dlsym(library, name) emulator::driver_function(name)
