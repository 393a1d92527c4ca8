// As much of Arduino as the sketches use. Serial is standard input and output. Each loop() takes 7 us, and
// micros() wraps 30 ms after the start.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define F_CPU 48000000UL

static uint32_t mockMicros = UINT32_MAX - 30000;
static unsigned long micros() { return mockMicros; }

static struct {
  void begin(unsigned long) {}
  void print(char value) { putchar(value); }
  void print(int value) { printf("%d", value); }
  void print(double value) { printf("%.2f", value); }
  void println() { putchar('\n'); }
  size_t write(uint8_t value) { return fwrite(&value, 1, 1, stdout); }
  int read() {
    fflush(stdout);
    return getchar();
  }
} Serial;

void setup();
void loop();

int main() {
  setup();
  for (long turn = 0; turn < 30000; turn++) {
    loop();
    mockMicros += 7;
  }
}
