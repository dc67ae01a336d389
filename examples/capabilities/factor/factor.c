#include <stdio.h>

int main(void) {
    unsigned long long rest;
    const char *comma = "";
    if (scanf("%llu", &rest) != 1) return 1;
    printf("[");
    for (unsigned long long divisor = 2; rest > 1; divisor++) {
        if (divisor > rest / divisor) divisor = rest;
        for (; rest % divisor == 0; rest /= divisor) {
            printf("%s%llu", comma, divisor);
            comma = ",";
        }
    }
    puts("]");
}
