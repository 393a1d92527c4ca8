/* What the instrumented C calls. It notes how each condition came out, and gives one of them another answer. */
enum { FALSE, TRUE, BOUNDARY };

/* For each site, a bit for each rule that would have changed its answer. A statement that ran has the first. */
unsigned char probe_seen[SITES];
int probe_site = -1;
int probe_rule;

int probe_condition(int site, int answer, int across_boundary)
{
    probe_seen[site] |= (answer << FALSE) | (!answer << TRUE) | ((answer != across_boundary) << BOUNDARY);
    if (site != probe_site) {
        return answer;
    }
    return (probe_rule == BOUNDARY) ? across_boundary : (probe_rule == TRUE);
}
