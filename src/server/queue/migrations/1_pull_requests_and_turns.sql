-- For SQLite and PostgreSQL alike. The jobs themselves are in the tables of apalis.

CREATE TABLE testdecision_pull_requests (
    subject TEXT PRIMARY KEY,
    -- The commit that the newest delivery has named.
    head TEXT NOT NULL DEFAULT '',
    -- Goes up whenever the runs so far become pointless.
    epoch BIGINT NOT NULL DEFAULT 0,
    -- The comment of the newest `stop`.
    last_stop BIGINT NOT NULL DEFAULT 0,
    -- The place in line of its newest automatic run.
    turn BIGINT NOT NULL DEFAULT 0,
    -- While this job runs, no other may write to the pull request.
    holder TEXT NOT NULL DEFAULT '',
    -- No run may start before this job has ended.
    first_in_line TEXT NOT NULL DEFAULT '',
    touched_at BIGINT NOT NULL
);

-- The last turn that each tenant was given. The tenant '' stands for the turn that is being served.
CREATE TABLE testdecision_turns (
    lane TEXT NOT NULL,
    tenant TEXT NOT NULL,
    turn BIGINT NOT NULL,
    PRIMARY KEY (lane, tenant)
);
