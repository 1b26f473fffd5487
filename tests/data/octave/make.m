% Writes the files beside it: octave --no-history make.m
k = reshape(1:210, 3, 70)';
h1 = k + 1i * (k / 8 - 5);
h2 = 1 ./ 2 .^ mod(k, 4) - 1i * k;
note = 'a remark';
users = {h1, h2};
for i = 1:2
  packets(i).csi = users{i};
  packets(i).rate = i;
end
save('-hdf5', 'hdf5.mat', 'h1', 'h2', 'note', 'users', 'packets');
save('-v7', 'v7.mat', 'note', 'users', 'packets');
save('-binary', 'binary.mat', 'h1', 'h2');
save('-zip', 'zip.mat', 'h1', 'h2');
csvwrite('csvwrite.csv', [h1, h2]);

% Octave counts the bytes of a short text wrongly, and gives a sparse logical the wrong class.
run = struct('tag', 'abc', 'used', sparse(k > 200), 'h1', h1, 'h2', h2, 'grid', ['ab'; 'cd']);
run.flags = [true, false];
run.weights = sparse([0, 2.5; 1i, 0]);
tag = 'abcd';
used = sparse(k(:, 1) > 3);
n_subcarriers = 35;
save('-v6', 'fields-v6.mat', 'tag', 'run', 'used', 'n_subcarriers');
save('-v7', 'fields-v7.mat', 'tag', 'run', 'used', 'n_subcarriers');

% With -append, a stale h1 of the same shape and a stale h2 of another stay in the file.
stale = struct('h1', 2 * h1, 'h2', h2(1:5, :));
for version = {'-v4', '-v7'}
  save(version{1}, ['appended' version{1} '.mat'], '-struct', 'stale');
  save(version{1}, '-append', ['appended' version{1} '.mat'], 'h1', 'h2');
end
